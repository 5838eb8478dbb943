"""Write a run sheet, and read runs and responses back from it or from any table."""
