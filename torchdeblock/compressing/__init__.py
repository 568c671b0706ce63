"""Making standard JPEG files with fewer artifacts for their size."""
