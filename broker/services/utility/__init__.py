"""What a VEN does toward the utility, whichever protocol it speaks."""
