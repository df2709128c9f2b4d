"""From drawn meshes to the surfaces that a wave meets. `stage.py` lists the steps."""
