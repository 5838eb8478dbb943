"""The comparison of any design with the optimum or with another: `certify` and `efficiency`."""
