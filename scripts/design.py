from kerr_readout.apps.design import main

if __name__ == "__main__":
    main()
