"""Each row's nearest rows. `finding` is the driver. The search inside one task is in `sparkmm.maths.nearest`."""
