from kerr_readout.cli import design

if __name__ == "__main__":
    design()
