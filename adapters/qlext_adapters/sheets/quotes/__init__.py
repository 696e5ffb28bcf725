"""From a sheet's entries to one day's quotes on one underlying, as plain numbers."""
