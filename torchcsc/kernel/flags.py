"""The compiler's flags. A wheel's build reads this file by itself, so it imports nothing."""

FLAGS = (
    "-std=c++17",
    "-O2",
    "-ffp-contract=fast",
    "-fPIC",
    "-shared",
    "-pthread",
    "-fvisibility=hidden",
)
_AVX2 = ("-mavx2", "-mfma", "-mpopcnt")
# A wheel for x86-64 holds a build for each of these, under torch's name for the instruction set.
# A wheel for any other CPU holds only the default one.
X86_BUILDS = {
    "DEFAULT": (),
    "AVX2": _AVX2,
    "AVX512": (*_AVX2, "-mavx512f", "-mavx512vl", "-mavx512bw", "-mavx512dq"),
}
