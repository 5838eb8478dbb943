"""Turn options and the files that they name into spaces, criteria, designs and runs."""
