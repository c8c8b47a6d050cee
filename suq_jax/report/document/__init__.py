"""HTML: its elements, its images, and the frame that every report shares."""
