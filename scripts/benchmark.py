from kerr_readout.cli.benchmark import main

if __name__ == "__main__":
    main()
