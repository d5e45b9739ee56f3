"""Every flag, explained. The report and docs/ both show this."""

FLAGS = {
    "axes_assumed": "The file leaves its axes to a guess. Suspect if that could be wrong: give --axes.",
    "clipped": "Levels near a clipping limit or in saturation were left out. Suspect if nearly all are.",
    "compressed": "The file is lossy, so this is not the sensor's noise.",
    "correlated": "Neighbouring pixels or frames share noise. Only robust and temporal allow for that.",
    "few_blocks": "The figure rests on too few pixels.",
    "heavy_tails": "Large deviations are more frequent than the Poisson-Gaussian model allows.",
    "mosaic": "A 2×2 pattern, such as a colour mosaic, was found, and its sites were measured apart.",
    "moving": "The frames differ by more than noise.",
    "narrow_range": "The levels are too close to give a slope, so a = 0 and b = σ².",
    "nonlinear": "a·x + b does not fit: use the curve. sigma may then be read off the curve.",
    "not_converged": "The iteration did not settle.",
    "not_normal": "No transform makes the noise normal: texture or outliers remain.",
    "not_sensor_data": "The image is drawn, enlarged, or holds palette indices.",
    "outliers": "Many lone pixels were left out, or rare pulses kept, that may or may not be noise.",
    "quantized": "The noise is below one step of the stored values.",
    "signal_dependent": "The noise changes with the level, and the method takes it as constant.",
    "textured": "Little or none of the plane is flat. Suspect if texture may have entered the figure.",
    "uncertain": "The interval reaches more than 10% from sigma, and no other flag is a doubt.",
    "unconfirmed": "robust, run as a check on a paper's method, does not confirm its figure within 10%.",
    "uneven": "Parts of the plane, or frames, differ in noise, and sigma is their root mean square.",
}
