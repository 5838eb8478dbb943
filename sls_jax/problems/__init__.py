"""What is to be optimised: a problem as frozen data, and the checks of its parts."""
