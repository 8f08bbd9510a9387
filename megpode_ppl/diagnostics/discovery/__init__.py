"""What a fit found that its equations did not say: functions, corrections, and new equations."""
