"""Random scenes and instruments with known noise: `robust` is fitted and judged on them.

scenes       light from 0 to 1: land, tissue, spots, objects that hide each other
instruments  random chains from light to stored values
truth        an instrument's noise curve
cases        planes, with the blemishes of archives
stacks       a plane with its siblings, among them those that share its noise
detailed     scenes with no flat part, under quiet instruments
unusual      rarer filters, curves and laws of noise
everyday     plain and interpolated cameras, on busy scenes
calm         darks, flats, and shared noise on quiet scenes
unseen       instruments that the fit never meets
series       one instrument's images over time
"""
