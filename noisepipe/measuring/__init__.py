"""From one job to stored chunks and rows, starting at `attempt`. It knows no scheduler."""
