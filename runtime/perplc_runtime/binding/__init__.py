"""From the tables that a user gives to a plan that is ready to run."""
