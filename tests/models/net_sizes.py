"""For each net, small parameters with which it learns the simulator's planted effect in seconds."""

_BRIEF = {"batch_size": 32, "max_epochs": 15, "patience": 3, "min_steps": 30}

SIZES = {
    "mlp": {**_BRIEF, "num_layers": 1, "width": 32, "learning_rate": 0.003},
    "cnn1d": {**_BRIEF, "num_layers": 1, "filters": 4, "width": 32, "learning_rate": 0.003},
    "conv_gmlp": {**_BRIEF, "d_channel": 8, "num_layers": 1, "d_ffn": 8, "learning_rate": 0.01},
    "mstcnn": {**_BRIEF, "filters": 1, "warmup_epochs": 1, "max_epochs": 6, "learning_rate": 0.01},
    "eegnet": {**_BRIEF, "filters": 2, "max_epochs": 8, "learning_rate": 0.01},
    "mrcnn": {**_BRIEF, "filters": 8, "head": "mean", "dropout": 0.1, "max_epochs": 8, "learning_rate": 0.005},
    "cnn_lstm": {**_BRIEF, "filters": 2, "width": 8, "max_epochs": 8, "learning_rate": 0.01},
}
