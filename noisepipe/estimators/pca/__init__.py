"""The PCA method of Pyatykh and Hesser, IEEE Transactions on Image Processing, 2014."""
