from kerr_readout.cli import pulse

if __name__ == "__main__":
    pulse()
