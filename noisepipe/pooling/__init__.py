"""Many images of one detector, as one.

groups    which rows belong together, and are of use
series    a group's planes in order of time, in one scale
line      a·x + b through planes whose intervals differ
bend      a series that follows no line
steps     where a series changes
course    a series as steady stretches, with the images that fit none
profiles  the view
"""
