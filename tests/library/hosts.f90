! A Fortran client that calls the libraries in the order of SIESTA, DFTB+ and CP2K.
! clients.py describes the files that it reads and writes.
module model
  use mpi
  implicit none
  integer, parameter :: dp = kind(1d0), n = 23, out = 11
  real(dp), parameter :: electrons = 17.3_dp, kT = 0.05_dp
  complex(dp) :: matrices(n, n, 2, 3, 2)  ! row, column, H or S, channel, geometry
  integer :: rank, ranks, error
  ! This rank's compressed columns
  integer, allocatable :: starts(:), rows(:), columns(:)
  complex(dp), allocatable :: H(:), S(:)
  character(40) :: label
contains
  ! Take the columns for which `mine` is true. Their rows come in falling order.
  subroutine take(name, geometry, step, channel, mine)
    character(*) :: name
    integer :: geometry, step, channel, i, j
    logical :: mine(n)
    write (label, '(a, 3i2)') name, geometry, step, channel
    starts = [1]; rows = [integer ::]; columns = rows; H = [complex(dp) ::]; S = H
    do j = 1, n
      if (.not. mine(j)) cycle
      do i = n, 1, -1
        if (matrices(i, j, 1, channel, geometry) == 0) cycle
        rows = [rows, i]
        H = [H, (1 + 0.1_dp*step)*matrices(i, j, 1, channel, geometry)]
        S = [S, matrices(i, j, 2, channel, geometry)]
      end do
      columns = [columns, j]
      starts = [starts, size(rows) + 1]
    end do
  end subroutine

  function cyclic(block, place, places) result(mine)
    integer :: block, place, places, j
    logical :: mine(n)
    mine = [(mod((j - 1)/block, places) == place, j=1, n)]
  end function

  function consecutive(holders) result(mine)
    integer :: holders, j
    logical :: mine(n)
    mine = [(min((j - 1)/(n/holders), holders - 1) == rank, j=1, n)]
  end function

  subroutine show(name, value)
    character(*) :: name
    real(dp) :: value
    write (out, '(a, 1x, a, a, es25.16e3, a)') trim(label), name, ' 0 0 ', value, ' 0'
  end subroutine

  subroutine show_matrix(name, values)
    character(*) :: name
    complex(dp) :: values(:)
    integer :: j, k
    do j = 1, size(columns)
      do k = starts(j), starts(j + 1) - 1
        write (out, '(a, 1x, a, 2i4, 2es25.16e3)') trim(label), name, rows(k), columns(j), values(k)
      end do
    end do
  end subroutine

  subroutine check(status)
    integer :: status
    if (status /= 0) error stop 'a call has failed'
  end subroutine
end module

! Stands in for BLACS. The ranks form one column in context 1, and one row in context 2.
subroutine blacs_gridinfo(context, grid_rows, grid_columns, row, column)
  use model
  integer :: context, grid_rows, grid_columns, row, column
  grid_rows = merge(ranks, 1, context == 1); grid_columns = ranks/grid_rows
  row = mod(rank, grid_rows); column = rank/grid_rows
end subroutine

program hosts
  use model
  use, intrinsic :: ieee_exceptions
  implicit none
  character(20) :: name
  call MPI_Init(error)
  call ieee_set_halting_mode(ieee_usual, .true.)  ! UCX's own start would trip the traps.
  call MPI_Comm_rank(MPI_COMM_WORLD, rank, error)
  call MPI_Comm_size(MPI_COMM_WORLD, ranks, error)
  open (out, file='matrices.bin', access='stream')
  read (out) matrices
  close (out)
  write (name, '(a, i0)') 'answers.', rank
  open (out, file=name)
  call siesta('siesta', 1, 1)
  if (ranks > 1) call siesta('siesta_spins', 2, 1)
  if (ranks > 1) call siesta('siesta_points', 1, 2)
  call dftb_sparse
  call dftb_dense
  call cp2k
  call siesta_pexsi
  call own
  call MPI_Finalize(error)
contains

  ! A handle and communicators for each geometry, and a group of ranks for each channel.
  subroutine siesta(name, spins, points)
    use elsi
    character(*) :: name
    integer :: spins, points, geometry, step, world, group, channel, place, places, enabled
    integer, allocatable :: freed(:)
    type(elsi_handle) :: handle
    real(dp) :: value
    real(dp), allocatable :: real_rho(:)
    complex(dp), allocatable :: rho(:)
    call elsi_get_pexsi_enabled(enabled)
    call check(enabled - 1)
    channel = mod(rank, spins*points) + 1
    do geometry = spins*points, 2
      call MPI_Comm_dup(MPI_COMM_WORLD, world, error)
      call elsi_init(handle, 3, 1, 2, n, electrons, n)
      call elsi_set_output(handle, 0)
      call elsi_set_mu_broaden_scheme(handle, 1)
      call elsi_set_mu_broaden_width(handle, kT)
      call elsi_set_pexsi_temp(handle, kT)
      call elsi_set_pexsi_n_pole(handle, 20)
      call elsi_set_pexsi_mu_min(handle, -1.0_dp)
      do step = geometry, 2
        call MPI_Comm_split(world, channel, rank, group, error)
        call MPI_Comm_rank(group, place, error)
        call MPI_Comm_size(group, places, error)
        call take(name, geometry, step, channel, cyclic(4, place, places))
        freed = starts
        call elsi_set_csc(handle, 0, size(rows), size(columns), rows, freed)
        freed = -1
        call elsi_set_csc_blk(handle, 4)
        if (spins > 1) call elsi_set_spin(handle, spins, channel)
        if (points > 1) call elsi_set_kpoint(handle, points, channel, 0.5_dp*channel - 0.25_dp)
        call elsi_set_mpi(handle, group)
        if (spins*points > 1) call elsi_set_mpi_global(handle, world)
        rho = H; real_rho = real(H)
        if (points > 1) then
          call elsi_dm_complex_sparse(handle, H, S, rho, value)
        else
          call elsi_dm_real_sparse(handle, real(H), real(S), real_rho, value)
          rho = real_rho
        end if
        call MPI_Comm_free(group, error)
        call show_matrix('rho', rho)
        call show('band_energy', value)
        call elsi_get_entropy(handle, value); call show('TS', value)
        call elsi_get_mu(handle, value); call show('mu', value)
        call elsi_get_pexsi_mu_max(handle, value)
      end do
      if (points > 1) then
        call elsi_get_edm_complex_sparse(handle, rho)
      else
        call elsi_get_edm_real_sparse(handle, real_rho)
        rho = real_rho
      end if
      call show_matrix('W', rho)
      call elsi_finalize(handle)
      call MPI_Comm_free(world, error)
    end do
  end subroutine

  ! One handle for all geometries, with 8-byte pointers and the Gaussian smearing.
  subroutine dftb_sparse
    use elsi
    type(elsi_handle) :: handle
    integer :: geometry, major, minor, patch, block
    real(dp) :: value
    complex(dp), allocatable :: rho(:)
    call elsi_get_version(major, minor, patch)
    if (100*major + minor < 206) call check(1)
    block = (n + ranks - 1)/ranks
    call elsi_init(handle, 1, 1, 2, n, electrons, n)
    call elsi_set_mpi_global(handle, MPI_COMM_WORLD)
    call elsi_set_sing_check(handle, 0)
    call elsi_set_mpi(handle, MPI_COMM_WORLD)
    call elsi_set_csc_blk(handle, block)
    call elsi_set_blacs(handle, 1, 3)
    call elsi_set_spin(handle, 1, 1)
    call elsi_set_mu_broaden_scheme(handle, 0)
    call elsi_set_mu_broaden_width(handle, kT)
    do geometry = 1, 2
      call take('dftb_sparse', geometry, 1, 1, cyclic(block, rank, ranks))
      call elsi_set_csc(handle, 0_8, size(rows, kind=8), size(columns), rows, int(starts, 8))
      rho = H
      call elsi_dm_complex_sparse(handle, H, S, rho, value)
      call show_matrix('rho', rho)
      call show('band_energy', value)
      call elsi_get_entropy(handle, value); call show('TS', value)
      call elsi_get_edm_complex_sparse(handle, rho); call show_matrix('W', rho)
      call elsi_reinit(handle)
    end do
    call elsi_finalize(handle)
  end subroutine

  ! Real on a column of ranks, and complex on a row. S is given at a geometry's first step only.
  subroutine dftb_dense
    use elsi
    type(elsi_handle) :: handle
    integer :: context, geometry, step, grid(4), j
    integer, allocatable :: own_rows(:)
    real(dp) :: value
    real(dp), allocatable :: real_rho(:, :)
    complex(dp), allocatable :: A(:, :), B(:, :), rho(:, :)
    do context = 1, 2
      call elsi_init(handle, 3, 1, 0, n, electrons, n)
      call elsi_set_mpi(handle, MPI_COMM_WORLD)
      call elsi_set_zero_def(handle, 1e-15_dp)
      call elsi_set_sparsity_mask(handle, 0)
      call elsi_set_blacs(handle, context, 3)
      call elsi_set_pexsi_temp(handle, kT)
      call blacs_gridinfo(context, grid(1), grid(2), grid(3), grid(4))
      own_rows = pack([(j, j=1, n)], cyclic(3, grid(3), grid(1)))
      columns = pack([(j, j=1, n)], cyclic(3, grid(4), grid(2)))
      rows = [(own_rows, j=1, size(columns))]
      starts = [(1 + j*size(own_rows), j=0, size(columns))]
      do geometry = context, 2
        B = matrices(own_rows, columns, 2, 1, geometry)
        do step = 1, 3 - geometry
          write (label, '(a, 3i2)') merge('dftb_real   ', 'dftb_complex', context == 1), &
            geometry, step, 1
          A = (1 + 0.1_dp*step)*matrices(own_rows, columns, 1, 1, geometry)
          rho = A; real_rho = real(A)
          if (context == 1) then
            call elsi_dm_real(handle, real(A), real(B), real_rho, value)
            rho = real_rho
            call elsi_get_edm_real(handle, real_rho)
            B = real_rho
          else
            call elsi_dm_complex(handle, A, B, rho, value)
            call elsi_get_edm_complex(handle, B)
          end if
          call show_matrix('rho', [rho]); call show_matrix('W', [B])
          call show('band_energy', value)
        end do
        call elsi_reinit(handle)
      end do
      call elsi_finalize(handle)
    end do
  end subroutine

  ! One plan. The last rank holds no columns, and retrieves nothing.
  subroutine cp2k
    use f_ppexsi_interface
    use, intrinsic :: iso_c_binding
    type(f_ppexsi_options) :: options
    integer(c_intptr_t) :: plan
    integer :: holders, spin, counts, solves, info
    real(dp) :: mu, found, low, high
    holders = max(ranks - 1, 1)
    call f_ppexsi_set_default_options(options)
    options%temperature = kT
    plan = f_ppexsi_plan_initialize(MPI_COMM_WORLD, holders, 1, -1, info); call check(info)
    do spin = 1, 2
      call take('cp2k', 1, 1, spin, consecutive(holders))
      call f_ppexsi_load_real_hs_matrix(plan, options, n, 0, size(rows), size(columns), starts, &
                                        rows, real(H), 0, real(S), info); call check(info)
      call f_ppexsi_dft_driver(plan, options, electrons, mu, found, low, high, counts, solves, info)
      call check(info)
      if (.not. (low < mu .and. mu < high)) call check(1)
      call show('mu', mu); call show('electrons', found)
      if (rank < holders) call retrieve(plan)
    end do
    call f_ppexsi_plan_finalize(plan, info); call check(info)
  end subroutine

  ! The host brackets mu by counts, and then takes Newton's steps.
  subroutine siesta_pexsi
    use f_ppexsi_interface
    use, intrinsic :: iso_c_binding
    type(f_ppexsi_options) :: options
    integer(c_intptr_t) :: plan
    integer :: info, k
    real(dp) :: energies(41), below(41), mu, found, slope
    plan = f_ppexsi_plan_initialize(MPI_COMM_WORLD, 1, 1, -1, info); call check(info)
    call f_ppexsi_set_default_options(options)
    options%temperature = kT
    call take('siesta_pexsi', 2, 1, 1, consecutive(1))
    call f_ppexsi_load_real_hs_matrix(plan, options, n, 0, size(rows), size(columns), starts, &
                                      rows, real(H), 0, real(S), info); call check(info)
    call f_ppexsi_symbolic_factorize_real_symmetric_matrix(plan, options, info); call check(info)
    call f_ppexsi_symbolic_factorize_complex_symmetric_matrix(plan, options, info); call check(info)
    energies = [(0.1_dp*k, k=-20, 20)]
    call f_ppexsi_inertia_count_real_matrix(plan, options, 41, energies, below, info)
    call check(info)
    do k = 1, 41
      write (out, '(a, a, i3, a, f5.1, a)') trim(label), ' below', k, ' 1', below(k), ' 0'
    end do
    mu = minval(energies, 2*below > electrons) - 0.05_dp
    do k = 1, 10
      call f_ppexsi_calculate_fermi_operator_real(plan, options, mu, electrons, found, slope, info)
      call check(info)
      if (abs(found - electrons) < 1e-7_dp) exit
      mu = mu + max(-0.1_dp, min(0.1_dp, (electrons - found)/slope))
    end do
    call show('mu', mu); call show('electrons', found); call show('slope', slope)
    if (rank == 0) call retrieve(plan)
    call f_ppexsi_plan_finalize(plan, info); call check(info)
  end subroutine

  subroutine retrieve(plan)
    use f_ppexsi_interface
    integer(c_intptr_t) :: plan
    real(dp) :: rho(size(rows)), W(size(rows)), F(size(rows)), energy, trace, free
    integer :: info
    call f_ppexsi_retrieve_real_dft_matrix(plan, rho, W, F, energy, trace, free, info)
    call check(info)
    call show_matrix('rho', cmplx(rho, kind=dp)); call show_matrix('W', cmplx(W, kind=dp))
    call show_matrix('F', cmplx(F, kind=dp))
    call show('band_energy', energy); call show('band_energy', trace); call show('free_energy', free)
  end subroutine

  subroutine own
    use parerg
    type(parerg_handle) :: solver
    integer :: status
    real(dp) :: value
    real(dp), allocatable :: real_rho(:)
    complex(dp), allocatable :: rho(:), W(:)
    call parerg_create(solver, MPI_COMM_WORLD, status); call check(status)
    call parerg_solve(solver, status); call check(status - PARERG_BAD_INPUT)
    if (index(parerg_message(solver), 'set "electrons" or "mu"') /= 1) call check(1)
    call parerg_set(solver, 'electrons', electrons, status); call check(status)
    call parerg_set(solver, 'kT', kT, status); call check(status)
    call parerg_set(solver, 'smearing', 'fermi', status); call check(status)

    call take('own_complex', 1, 1, 1, cyclic(1, rank, ranks))
    call parerg_put(solver, 1, 1.0_dp, n, size(columns), columns, starts, rows, H, S, status)
    call parerg_solve(solver, status); call check(status)
    rho = H; W = H
    call parerg_get_matrices(solver, 1, rho, W, status); call check(status)
    call show_matrix('rho', rho); call show_matrix('W', W)
    call parerg_get(solver, 'free_energy', value, status); call show('free_energy', value)

    call take('own_orthonormal', 2, 1, 1, cyclic(5, rank, ranks))
    call parerg_put(solver, 1, 1.0_dp, n, size(columns), columns, starts, rows, real(H), &
                    status=status)
    call parerg_solve(solver, status); call check(status)
    real_rho = real(H)
    call parerg_get_matrices(solver, 1, real_rho, status=status); call check(status)
    call show_matrix('rho', cmplx(real_rho, kind=dp))
    call parerg_destroy(solver, status); call check(status)
  end subroutine
end program
