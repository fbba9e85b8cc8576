# For a detector, whose output is logits.
_target_: torch.nn.BCEWithLogitsLoss
