"""From a file to a frame. What becomes of a frame is the job of `data`."""
