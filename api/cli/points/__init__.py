"""Tables of states, as people and spreadsheets save them."""
