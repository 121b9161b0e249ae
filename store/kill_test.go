package store

const victimEnv = "WIREKV_TEST_VICTIM"

func runVictim() {}
