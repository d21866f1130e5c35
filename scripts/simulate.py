from kerr_readout.apps.simulate import main

if __name__ == "__main__":
    main()
