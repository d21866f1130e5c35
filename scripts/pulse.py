from kerr_readout.cli.pulse import main

if __name__ == "__main__":
    main()
