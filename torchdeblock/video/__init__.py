"""Running a filter over a video: clips, the loop over their frames, and fields."""
