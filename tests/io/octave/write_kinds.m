% Writes kinds_hdf5.mat, kinds_v6.mat and kinds_v7.mat. Those here are from Octave 7.3.
plain = [1 2 3; 4 5 6];
as_complex = plain * (1 + 2i);
as_single = single(plain);
as_int16 = int16(plain);
as_bool = plain > 2;
as_sparse = sparse([1 0 3; 0 5 0]);
sparse_bool = sparse([true true]);
range = 0.1:0.1:0.3;
byte = uint8(7);
yes = true;
single_complex = single(1 + 2i);
weights = [];
note = 'abc';
cells = {1};
runs = struct('x', {1, 2});
% Octave declares a wrong length for a text of this size.
batch.letters = ['ab'; 'cd'];
batch.cells = {batch.letters};
batch.mask = sparse(plain > 2);
batch.gain_sd = reshape(1:24, 2, 3, 4);
batch.gain_sr = 10 * batch.gain_sd;
batch.gain_rd = reshape(1:12, 3, 4);
batch.limits.source_budget = [1; 2];
batch.limits.relay_budget = 1:4;
save -v6 kinds_v6.mat
save -v7 kinds_v7.mat
handle = @sin;
save -hdf5 kinds_hdf5.mat
