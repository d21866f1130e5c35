from kerr_readout.apps.predict import main

if __name__ == "__main__":
    main()
