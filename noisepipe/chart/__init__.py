"""The quantile analysis of a chart, by Zhang, Hirakawa and Jin."""
