from kerr_readout.cli.simulate import main

if __name__ == "__main__":
    main()
