"""Every table and figure of Brander, Lesnic and Cao, with the printed numbers beside ours."""
