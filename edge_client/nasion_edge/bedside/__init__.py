"""Running models on live streams: watching, logging, recording and the monitor page."""
