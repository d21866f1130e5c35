from kerr_readout.apps.refit import main

if __name__ == "__main__":
    main()
