"""Reading a portfolio from the tables that users keep."""
