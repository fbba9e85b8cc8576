"""Front ends: raw channels to conditioned signals at 1 kHz."""
