"""What the monitor and the review page share: their style, their drawing code, and serving."""
