"""What a problem may leave open besides its powers: beams, the shares of access points, and decoding weights."""
