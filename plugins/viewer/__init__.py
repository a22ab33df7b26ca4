"""The page of `chainrun --view`, on Bokeh. Nothing here is imported until an output is viewed.

`server` and `access` serve it, and `page` joins its panels: `columns`, `event` and `stream`. They draw a
`channel` with `widgets`, from what `points`, `selection`, `pulses`, `extremes` and `marks` work out.
"""
