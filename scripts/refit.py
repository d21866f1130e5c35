from kerr_readout.cli.refit import main

if __name__ == "__main__":
    main()
