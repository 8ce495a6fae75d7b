"""From a richer plant to the model that the methods take, one reduction a module. The front end calls them."""
