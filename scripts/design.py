from kerr_readout.cli.design import main

if __name__ == "__main__":
    main()
