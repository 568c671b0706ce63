"""The filters, one file for each method, and what they share."""
