from kerr_readout.cli import predict

if __name__ == "__main__":
    predict()
