from kerr_readout.cli.export import main

if __name__ == "__main__":
    main()
