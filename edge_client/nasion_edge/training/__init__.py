"""From a data folder to a weight update. Nothing here uses the network."""
