"""Machine code for CasADi functions: LLVM IR, the just-in-time compiler and its cache on disk."""
