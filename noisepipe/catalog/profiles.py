"""The SQL of the `profiles` view: many images pooled into one line.

Each plane enters one weighted regression as its own line at the levels of its curve, or as one
point if its levels were too close for a slope. So a lone plane's profile is its own line, and images
that each cover one level give a slope together. A point weighs by its count over its variance
squared, but no image weighs more than σ to 2%: fixed pattern and scene differ by that much from image
to image. Images that miss the first fit by far are dropped, and the errors come from the scatter
between images.
"""

from noisepipe.common.result import OK_WITHIN

GROUP = "instrument, channel, gain, iso, method"
# Correlation and tails do not harm a curve. Some more flags only inform if the interval is narrow.
_HARMLESS = ["correlated", "heavy_tails", "narrow_range", "axes_assumed"]
_WITHIN_INTERVAL = ["textured", "uneven", "mosaic"]
# Results whose curve is the sensor's noise. A suspect one does not flag a wide interval as well.
TRUSTED = f"""sigma IS NOT NULL AND (status = 'ok' OR CASE
    WHEN sigma_low IS NULL AND sigma_high IS NULL THEN list_has_all({_HARMLESS}, flags)
    ELSE sigma - sigma_low <= {OK_WITHIN} * sigma AND sigma_high - sigma <= {OK_WITHIN} * sigma
         AND list_has_all({_HARMLESS + _WITHIN_INTERVAL}, flags) END)"""


_TERMS = {"w": "1", "x": "p.x", "v": "p.v", "xx": "p.x * p.x", "xv": "p.x * p.v"}
_SUMS = ", ".join(
    f"avg(list_sum(list_transform(used, lambda p: p.w * {term}))) AS s{name}"
    for name, term in _TERMS.items()
)
# A slope takes levels that spread by half a σ, or a tenth of the images having one of their own.
_LINE = """sum(sx) / sum(sw) AS mean_x, sum(sv) / sum(sw) AS mean_v, sum(sw) AS weight,
    sum(sxx) - sum(sx) * sum(sx) / sum(sw) AS lever,
    CASE WHEN lever > 0.25 * mean_v * weight OR (avg(sloped) > 0.1 AND lever > 0)
         THEN (sum(sxv) - sum(sx) * sum(sv) / sum(sw)) / lever ELSE 0 END AS slope"""

PROFILES = f"""
CREATE OR REPLACE VIEW profiles AS
WITH planes AS (
    SELECT {GROUP}, hash({GROUP}) AS profile, source, acquired_at, a != 0 AS is_sloped,
           list_contains(flags, 'narrow_range') AS is_narrow,
           list_transform(range(1, len(curve_level) + 1), lambda i: {{
               x: if(is_narrow, level, curve_level[i]), v: a * curve_level[i] + b,
               w: curve_count[i] / list_sum(curve_count) / curve_sigma[i] ** 4
                  / (0.04 ** 2 + coalesce(2 * sigma_error / sigma, 0) ** 2)
           }}) AS points,
           list_filter(points, lambda p: isfinite(p.w)
               AND p.x <= coalesce(diagnostics['level_max'], p.x)) AS used
    FROM noise WHERE {TRUSTED}
), images AS MATERIALIZED (
    SELECT {GROUP}, profile, source, min(acquired_at) AS first_at, max(acquired_at) AS last_at,
           count(*) AS planes, avg(is_sloped::INT) AS sloped,
           min(used[1].x) AS level_min, max(used[-1].x) AS level_max,
           {_SUMS}
    FROM planes WHERE len(used) > 0 GROUP BY ALL
), first_fit AS (
    SELECT profile, {_LINE} FROM images GROUP BY profile
), misses AS (
    SELECT images.*, sv / sw / greatest(mean_v + slope * (sx / sw - mean_x), sv / sw / 10) AS ratio
    FROM images JOIN first_fit USING (profile)
), kept AS MATERIALIZED (
    SELECT misses.* FROM misses JOIN (
        SELECT profile, median(ratio) AS usual, mad(ratio) AS spread FROM misses GROUP BY profile
    ) USING (profile) WHERE abs(ratio - usual) <= greatest(5 * spread, 0.3)
), fit AS (
    SELECT profile, {_LINE} FROM kept GROUP BY profile
), scored AS (
    SELECT *, sv - mean_v * sw - slope * (sx - mean_x * sw) AS miss,
           sxv - mean_v * sx - slope * (sxx - mean_x * sx) - mean_x * miss AS tilt
    FROM kept JOIN fit USING (profile)
), pooled AS (
    SELECT {GROUP}, slope, mean_x, mean_v, count(*) AS images, sum(planes)::BIGINT AS planes,
           min(level_min) AS level_min, max(level_max) AS level_max,
           min(first_at) AS first_at, max(last_at) AS last_at,
           count(*) / greatest(count(*) - 2, 1) AS few,
           greatest(
               few * sum(miss * miss) / any_value(weight) ** 2, 1 / any_value(weight)) AS v_doubt,
           CASE WHEN slope != 0 THEN greatest(
               few * sum(tilt * tilt) / any_value(lever) ** 2, 1 / any_value(lever)) END AS a_doubt
    FROM scored GROUP BY {GROUP}, slope, mean_x, mean_v
)
SELECT {GROUP}, slope AS a, mean_v - slope * mean_x AS b, sqrt(a_doubt) AS a_error,
       sqrt(v_doubt + coalesce(a_doubt, 0) * mean_x ** 2) AS b_error,
       level_min, level_max, images, planes, first_at, last_at
FROM pooled ORDER BY {GROUP};
"""
