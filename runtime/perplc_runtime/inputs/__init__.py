"""From the inputs that a user gives to the columns that a plan reads."""
