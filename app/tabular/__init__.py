"""Reading tables as people save them, such as CSV in any dialect or xlsx, into checked columns."""
