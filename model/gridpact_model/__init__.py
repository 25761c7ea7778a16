"""Fleet and site files, time series, assets, and the messages of each mechanism."""
