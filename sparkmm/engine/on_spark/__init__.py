"""What the two engines on Spark have in common. It uses only calls that Spark Connect has too."""
