from kerr_readout.apps.pulse import main

if __name__ == "__main__":
    main()
