"""The columns that anatomy adds to a source's row. Every process loads this, so it imports nothing."""

MRI, MNI = ("mri_x", "mri_y", "mri_z"), ("mni_x", "mni_y", "mni_z")
ANATOMY = dict.fromkeys((*MRI, *MNI), "m") | {"region": ""}
