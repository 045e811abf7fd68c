"""The signal processing of a multi-user link: OFDM, synchronisation, uplink and downlink."""
