"""Viterbi decoding and convolution trees."""
