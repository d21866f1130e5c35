from kerr_readout.cli import refit

if __name__ == "__main__":
    refit()
