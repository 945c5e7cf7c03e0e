"""What a target is taken to be: one set of constants for all scenes.

Lengths are in target widths, areas in target areas, and brightness appears only in ratios, so none
depends on a scene's units or resolution. docs/explanation/imaging.md says how they were set.
"""

#: With no template, targets are looked for as single cells and as squares of these sides, in cells.
SIDES = (7, 21, 63)
#: Blocks across a target: enough to follow its outline, and a sixteenth of the cells' work.
BLOCKS_A_TARGET = 4
#: The squared relative spread of true values between nearby cells. Pulses can't average it away,
#: so a cell counts for at most 1 / TEXTURE looks at its neighbourhood, however many it has had.
TEXTURE = 0.33
#: What the next wider average is worth to a filter, a block or a cell, in looks.
PRIOR_LOOKS = 5.0
#: The width of the narrow filter, which draws the patches. A smaller patch is a glint.
NARROW = 0.7
#: A larger patch than this is terrain.
MOST_AREA = 8.0
#: The width of a block's surroundings. Its peak is sought over half of that.
SURROUNDINGS = 4.0
#: A target is this many times as bright as its terrain, at even odds.
ISOLATION = 2.0
#: The contrast that is asked of a patch, before rivalry; and how far under its peak it ends.
STEP = 1.75
#: The power of the scene's brightest spot in the contrast that is asked of a doubtful patch.
RIVALRY = 0.62
#: The most that the brightest spot counts for, as a ratio to the ground.
MOST_RIVAL = 7.0
#: A patch this many times as bright as its terrain is a target, whatever else the scene holds.
#: A single cell needs the square of it.
CLEAR = 4.0
#: The change in log contrast that is worth one in log-odds. Isolation needs twice as much.
SOFTNESS = 0.087
#: The power of its brightness by which a cell's chance falls outside a target's outline.
OUTLINE = 2.7
#: The lowest log-chance that a block can get, so that none is ever ruled out.
LEAST_LOG_CHANCE = -17.0
#: The benefit of the doubt that a block gets while exploring, in deviations of its pulse noise.
OPTIMISM = 2.0
